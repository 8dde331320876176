"""From a model and its questions to bounds: the table of routes, and the routes themselves."""
