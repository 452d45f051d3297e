"""The compiled epoch, and the seeds' places on devices."""
