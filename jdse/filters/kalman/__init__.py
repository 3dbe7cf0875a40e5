"""The paper's five filters: `ekf`, `ukf`, and the three that maximise correntropy."""
