"""What a study found, in plain sentences. Each topic is a function from a summary to its paragraphs."""
