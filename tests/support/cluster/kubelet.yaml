apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
address: 10.88.0.1
authentication: {x509: {clientCAFile: FOLDER/ca.pem}}
tlsCertFile: FOLDER/server.pem
tlsPrivateKeyFile: FOLDER/server.pem
cgroupDriver: cgroupfs
failSwapOn: false
protectKernelDefaults: true
oomScoreAdj: 0
maxOpenFiles: FILES
maxPods: 250
podPidsLimit: 1024
resolvConf: /dev/null
volumePluginDir: /run/flex
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
kubeAPIQPS: 500
kubeAPIBurst: 500
