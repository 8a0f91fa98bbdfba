# Scaling by queue length needs KEDA, and assumes the namespace romserve.
# A scaler wakes when its list is longer than activationListLength, so 0 lets one unit wake it.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: romserve-cpu
spec:
  selector:
    matchLabels: { app: romserve-cpu }
  template:
    metadata:
      labels: { app: romserve-cpu, part-of: romserve }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext: { runAsNonRoot: true }
      containers:
        - name: worker
          image: romserve:0.1.0
          args: [worker, --concurrency=2]
          envFrom: [{ configMapRef: { name: romserve } }, { secretRef: { name: romserve-s3 } }]
          resources:
            requests: { cpu: "2", memory: 2Gi }
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: romserve-cpu
spec:
  scaleTargetRef: { name: romserve-cpu }
  minReplicaCount: 1
  maxReplicaCount: 50
  triggers:
    - type: redis
      metadata:
        address: romserve-valkey.romserve.svc:6379
        listName: romserve:queue:predictions
        listLength: "20"
        activationListLength: "0"
    - type: redis
      metadata:
        address: romserve-valkey.romserve.svc:6379
        listName: romserve:queue:calibrations
        listLength: "20"
        activationListLength: "0"
    - type: redis
      metadata:
        address: romserve-valkey.romserve.svc:6379
        listName: romserve:queue:optimisations
        listLength: "20"
        activationListLength: "0"
    - type: redis
      metadata:
        address: romserve-valkey.romserve.svc:6379
        listName: romserve:queue:batches
        listLength: "40"
        activationListLength: "0"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: romserve-gpu
spec:
  selector:
    matchLabels: { app: romserve-gpu }
  template:
    metadata:
      labels: { app: romserve-gpu, part-of: romserve }
    spec:
      enableServiceLinks: false
      terminationGracePeriodSeconds: 60
      securityContext: { runAsNonRoot: true }
      containers:
        - name: worker
          image: romserve:0.1.0
          args: [worker, --device=cuda]
          envFrom: [{ configMapRef: { name: romserve } }, { secretRef: { name: romserve-s3 } }]
          resources:
            limits: { nvidia.com/gpu: 1, memory: 8Gi }
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: romserve-gpu
spec:
  scaleTargetRef: { name: romserve-gpu }
  minReplicaCount: 0
  maxReplicaCount: 4
  triggers:
    - type: redis
      metadata:
        address: romserve-valkey.romserve.svc:6379
        listName: romserve:queue:batches
        listLength: "1000"
        activationListLength: "0"
