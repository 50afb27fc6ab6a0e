//! Imports that meet failures.
