"""The pilot's tools: the posterior's local shape, climbs, components, draws and fits of the levels."""
