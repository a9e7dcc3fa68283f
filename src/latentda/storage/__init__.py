"""Our own files: results, checkpoints, the cache and job folders."""
