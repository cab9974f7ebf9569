"""EM and the Gibbs sampler of one outcome in one grouping."""
