"""The worker: two transactional stages, hosted by Faust."""
