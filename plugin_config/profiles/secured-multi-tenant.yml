# Callers with rights of their own. Nothing is shared between them, and changed rights take effect within a minute.
# Give the sidecar's user its password with SIDECAR_CREDENTIALS_PASSWORD_FILE, and a private CA with upstream.ca_file.
credentials: {username: sidecar}
identity: {recheck: 2s}
freshness: {max_age: 1m}
