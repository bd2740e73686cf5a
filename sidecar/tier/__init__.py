"""The static tier: a small separate index that answers popular searches, and keeps search up when the main one cannot.

Its documents are chosen to cover the observed queries (Anagnostopoulos et al., "Stochastic Query Covering for Fast
Approximate Document Retrieval", 2015). Where we depart from the paper:

- Its Card.GM seldom keeps a whole page. The default objective completes whole top-ten pages.
- It tests coverage with the true results in hand. A gate decides without them.
- A smaller index has other statistics, so the main index's are carried over.
- Its specialisations come from sessions, and its similarity from snippets. Ours are longer queries that contain the
  query, and a document is similar only to itself.
"""
