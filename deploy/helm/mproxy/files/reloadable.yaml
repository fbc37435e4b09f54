# The config keys that reload. A change to any other replaces the pods. Written by `npm run schema`.
keys:
  - auth
  - acl
  - schemas
  - limits
  - decoders
  - log.level
  - admin.token
  - admin.tokens
  - admin.tenantMetrics
  - audit.maxSize
  - audit.usage
  - record.maxSize
  - record.keep
  - record.filter
