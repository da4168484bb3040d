"""The linear engine: RCD-IHT on screened working sets, with exact refits and exchanges."""
