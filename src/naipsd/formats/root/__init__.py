"""ROOT trees, whoever wrote them."""
