"""What the algorithms share: policies, batches, critics and the usual steps of an update."""
