"""The maps of a filter that go through a network."""
