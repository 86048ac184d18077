"""What every layer needs: records, keys, batching and input checks."""
