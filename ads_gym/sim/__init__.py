"""The compiled core: arrivals, matching, clicks and the ledger. It knows nothing of Gymnasium."""
