"""The transport equations of incompressible flow, each a sum of terms and sources."""
