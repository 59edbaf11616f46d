"""Parts of the analyses, most of which several kinds share."""
