"""`verify_reads`: comparing batched answers with direct ones."""
