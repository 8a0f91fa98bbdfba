"""The offline stage: from a study's runs to a bundle and a report."""
