# Two secrets are needed besides: romserve-keys (the file keys.json) and romserve-s3 (AWS_* variables).
apiVersion: v1
kind: ConfigMap
metadata:
  name: romserve
data:
  ROMSERVE_REDIS_URL: redis://romserve-valkey:6379/0
  ROMSERVE_REGISTRY: s3://your-bucket/romserve
  ROMSERVE_KEYS_FILE: /keys/keys.json
