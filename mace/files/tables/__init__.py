"""From a file or a frame to a `Table` of text cells that know their line."""
