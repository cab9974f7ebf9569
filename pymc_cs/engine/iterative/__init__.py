"""EM and the Gibbs samplers."""
