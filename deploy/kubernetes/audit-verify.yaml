# Verifies the audit log every hour, apart from the server. A broken log fails the job.
apiVersion: batch/v1
kind: CronJob
metadata:
  name: genie-audit-verify
spec:
  schedule: "17 * * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 0
      activeDeadlineSeconds: 3000
      template:
        spec:
          restartPolicy: Never
          automountServiceAccountToken: false
          securityContext:
            runAsNonRoot: true
            runAsUser: 10001
            seccompProfile: {type: RuntimeDefault}
          # SQLite's readers share memory with the writer, so they must be on its node.
          affinity:
            podAffinity:
              requiredDuringSchedulingIgnoredDuringExecution:
                - topologyKey: kubernetes.io/hostname
                  labelSelector:
                    matchLabels: {app.kubernetes.io/name: genie-mesh}
          containers:
            - name: verify
              image: genie-mesh:0.1.0
              args: [audit, verify, --json, --data-dir, /data, --public-key, /trust/audit.pem]
              resources:
                requests: {cpu: 100m, memory: 128Mi}
                limits: {memory: 256Mi}
              securityContext:
                allowPrivilegeEscalation: false
                readOnlyRootFilesystem: true
                capabilities: {drop: [ALL]}
              volumeMounts:
                - {name: data, mountPath: /data}
                - {name: trust, mountPath: /trust, readOnly: true}
          volumes:
            - name: data
              persistentVolumeClaim: {claimName: genie-data}
            # kubectl create configmap genie-audit-key --from-file=audit.pem
            - name: trust
              configMap: {name: genie-audit-key}
