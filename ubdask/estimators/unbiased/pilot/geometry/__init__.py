"""The pilot's tools: the posterior's local shape, climbs, components, probes and fits of the levels."""
