"""Section 3 of Kowal and Wu (2024), at full size."""
