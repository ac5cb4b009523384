apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - crds.yaml
  - operator.yaml
  - rights.yaml
  - agents.yaml
# Build the Dockerfile, push it where the cluster can pull it, and name it here.
images:
  - name: stovetop
    newName: stovetop
    newTag: 0.1.0
