"""Our own ntuple: a TTree `events` with jagged branches of hits, truth, clusters and tracks."""
