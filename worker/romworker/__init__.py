"""The job store, and the Celery workers that carry jobs out."""
