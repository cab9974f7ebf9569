"""The back ends of several outcomes, whose variances are matrices."""
