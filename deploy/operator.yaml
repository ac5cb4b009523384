apiVersion: v1
kind: Namespace
metadata:
  name: stovetop
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
apiVersion: v1
kind: ServiceAccount
metadata: {name: stovetop, namespace: stovetop}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: stovetop, namespace: stovetop}
spec:
  replicas: 2
  strategy:
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels: {app.kubernetes.io/name: stovetop}
  template:
    metadata:
      labels: {app.kubernetes.io/name: stovetop}
    spec:
      serviceAccountName: stovetop
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65534
        runAsGroup: 65534
        fsGroup: 65534
        seccompProfile: {type: RuntimeDefault}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {app.kubernetes.io/name: stovetop}
      containers:
        - name: operator
          image: stovetop
          args: [operator, --listen, "0.0.0.0:7450"]
          env:
            - {name: STOVETOP_STATE_DIR, value: /state/stovetop}
            # Without this Secret each replica makes up a token, so that the API is closed.
            - name: STOVETOP_TOKEN
              valueFrom:
                secretKeyRef: {name: stovetop, key: token, optional: true}
          ports:
            - {name: http, containerPort: 7450}
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 1
            failureThreshold: 120
          readinessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 100m, memory: 128Mi}
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: state, mountPath: /state}
      volumes:
        - {name: state, emptyDir: {}}
---
apiVersion: v1
kind: Service
metadata: {name: stovetop, namespace: stovetop}
spec:
  selector: {app.kubernetes.io/name: stovetop}
  # Any replica serves any lease, but the one that granted it is connected already.
  sessionAffinity: ClientIP
  ports:
    - {name: http, port: 7450, targetPort: http}
