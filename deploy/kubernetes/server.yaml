apiVersion: apps/v1
kind: Deployment
metadata:
  name: romserve-server
spec:
  replicas: 2
  selector:
    matchLabels: { app: romserve-server }
  template:
    metadata:
      labels: { app: romserve-server, part-of: romserve }
    spec:
      enableServiceLinks: false  # they would set ROMSERVE_PORT
      securityContext: { runAsNonRoot: true, fsGroup: 1000 }
      containers:
        - name: server
          image: romserve:0.1.0
          args: [serve, --host=0.0.0.0, --workers=0]
          envFrom: [{ configMapRef: { name: romserve } }, { secretRef: { name: romserve-s3 } }]
          ports: [{ containerPort: 8000 }]
          startupProbe:
            httpGet: { path: /healthz, port: 8000 }
            failureThreshold: 12
          livenessProbe:
            httpGet: { path: /healthz, port: 8000 }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: 8000 }
            timeoutSeconds: 5
          resources:
            requests: { cpu: "1", memory: 2Gi }
          volumeMounts: [{ name: keys, mountPath: /keys, readOnly: true }]
      volumes: [{ name: keys, secret: { secretName: romserve-keys } }]
---
apiVersion: v1
kind: Service
metadata:
  name: romserve
spec:
  selector: { app: romserve-server }
  ports: [{ port: 80, targetPort: 8000 }]
