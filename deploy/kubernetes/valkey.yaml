apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: romserve-valkey
spec:
  serviceName: romserve-valkey
  selector:
    matchLabels: { app: romserve-valkey }
  template:
    metadata:
      labels: { app: romserve-valkey }
    spec:
      containers:
        - name: valkey
          image: valkey/valkey:8
          args: [valkey-server, --appendonly, "yes", --appendfsync, always]
          readinessProbe:
            exec: { command: [valkey-cli, ping] }
          volumeMounts: [{ name: jobs, mountPath: /data }]
  volumeClaimTemplates:
    - metadata: { name: jobs }
      spec:
        accessModes: [ReadWriteOnce]
        resources: { requests: { storage: 10Gi } }
---
apiVersion: v1
kind: Service
metadata:
  name: romserve-valkey
spec:
  selector: { app: romserve-valkey }
  ports: [{ port: 6379 }]
---
# Whoever reaches Valkey can read and change every job.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: romserve-valkey
spec:
  podSelector:
    matchLabels: { app: romserve-valkey }
  ingress:
    - from:
        - podSelector:
            matchLabels: { part-of: romserve }
        - namespaceSelector:
            matchLabels: { kubernetes.io/metadata.name: keda }
