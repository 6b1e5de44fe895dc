"""One reader for each format. `detect` chooses among them; `xml` and `json` stream the formats built on those."""
