"""What the rows of a result set say: times, ratios, rankings and studies."""
