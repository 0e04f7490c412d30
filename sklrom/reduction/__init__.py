"""Transformers that compress snapshots. Import them from `sklrom` itself."""
