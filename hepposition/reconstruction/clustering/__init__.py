"""From hits to clusters: screening, masks and linking of neighbours."""
