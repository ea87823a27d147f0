"""Many paths: cut into chunks, run on threads or an executor, and kept on disk if asked."""
