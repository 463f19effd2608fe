"""Stage order, the ledger, and the driver that runs tasks."""
