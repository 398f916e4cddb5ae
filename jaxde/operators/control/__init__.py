"""Parts for `DE(control=...)`: they adapt F and CR, or keep an archive."""
