//! Forecasts hourly usage, and reads it from CSV files.
