"""The quick back ends of one grouping: a closed form, or an integral over one variance ratio."""
