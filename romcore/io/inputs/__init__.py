"""What people type: tables, requests, options, sweep plans and the study."""
