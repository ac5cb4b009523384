# Written by `make crds`, from the types of the settings.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: warmpools.stovetop.dev}
spec:
  group: stovetop.dev
  scope: Namespaced
  names: {kind: WarmPool, plural: warmpools, singular: warmpool}
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - {name: Size, type: integer, jsonPath: .status.size}
    - {name: Ready, type: integer, jsonPath: .status.ready}
    - {name: Allocated, type: integer, jsonPath: .status.allocated}
    - {name: Available, type: integer, jsonPath: .status.available}
    - {name: Status, type: string, jsonPath: '.status.conditions[?(@.type=="Ready")].reason'}
    - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
    schema:
      openAPIV3Schema:
        type: object
        required: [spec]
        properties:
          spec:
            type: object
            required: [image]
            properties:
              preload:
                type: array
                items: {type: string}
              warmup: {type: string}
              env:
                type: object
                additionalProperties: {type: string}
              memory: {x-kubernetes-int-or-string: true}
              cpus: {type: number, minimum: 0.01, maximum: 100000}
              image: {type: string}
              disk: {x-kubernetes-int-or-string: true}
              storage: {x-kubernetes-int-or-string: true}
              storageClass: {type: string}
              secrets:
                type: array
                items: {type: string}
              podTemplate: {type: object, x-kubernetes-preserve-unknown-fields: true}
              size: {x-kubernetes-int-or-string: true}
              warmSize: {type: integer, minimum: 0}
              minSize: {type: integer, minimum: 0}
              maxSize: {type: integer, minimum: 0}
              hitRate: {type: number}
              sizing: {type: object, x-kubernetes-preserve-unknown-fields: true}
              idleTimeout: {x-kubernetes-int-or-string: true}
              reuse:
                type: string
                enum: [never, reset, sticky]
              maxReuses: {type: integer, minimum: 0}
              resetTimeout: {x-kubernetes-int-or-string: true}
              maxLeases: {type: integer, minimum: 1}
              wait: {x-kubernetes-int-or-string: true}
              claimTimeout: {x-kubernetes-int-or-string: true}
              timeout: {x-kubernetes-int-or-string: true}
              leaseTimeout: {x-kubernetes-int-or-string: true}
              ttl: {x-kubernetes-int-or-string: true}
              maxOutput: {x-kubernetes-int-or-string: true}
              maxBuilds: {type: integer, minimum: 1}
              buildTimeout: {x-kubernetes-int-or-string: true}
              healthInterval: {x-kubernetes-int-or-string: true}
              capabilities:
                type: array
                items: {type: string}
              leaseExpiry: {x-kubernetes-int-or-string: true}
              pricePerSlotHour: {type: number, minimum: 0, maximum: 1000000000000.0}
              tasks:
                type: object
                required: [command]
                properties:
                  command:
                    type: array
                    items: {type: string}
                  roles:
                    type: array
                    items: {type: string}
                  models:
                    type: array
                    items: {type: string}
                  maxTimeout: {x-kubernetes-int-or-string: true}
                  maxDepth: {type: integer, minimum: 0}
                  retain: {x-kubernetes-int-or-string: true}
          status:
            type: object
            properties:
              observedGeneration: {type: integer}
              size: {type: integer}
              ready: {type: integer}
              allocated: {type: integer}
              available: {type: integer}
              warm: {type: integer}
              leader: {type: string}
              conditions:
                type: array
                items:
                  type: object
                  properties:
                    type: {type: string}
                    status:
                      type: string
                      enum: ['False', 'True']
                    reason: {type: string}
                    message: {type: string}
                    observedGeneration: {type: integer}
                    lastTransitionTime: {type: string}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: agenttasks.stovetop.dev}
spec:
  group: stovetop.dev
  scope: Namespaced
  names: {kind: AgentTask, plural: agenttasks, singular: agenttask}
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - {name: Pool, type: string, jsonPath: .spec.pool}
    - {name: Phase, type: string, jsonPath: .status.phase}
    - {name: Reason, type: string, jsonPath: .status.reason}
    - {name: Exit, type: integer, jsonPath: .status.exitCode}
    - {name: Pod, type: string, jsonPath: .status.pod}
    - {name: Age, type: date, jsonPath: .metadata.creationTimestamp}
    schema:
      openAPIV3Schema:
        type: object
        required: [spec]
        properties:
          spec:
            type: object
            required: [pool]
            properties:
              pool: {type: string}
              prompt: {type: string}
              role: {type: string}
              model: {type: string}
              input: {type: object, x-kubernetes-preserve-unknown-fields: true}
              env:
                type: object
                additionalProperties: {type: string}
              capabilities:
                type: array
                items: {type: string}
              parent: {type: string}
              timeout: {x-kubernetes-int-or-string: true}
          status:
            type: object
            properties:
              phase:
                type: string
                enum: [Failed, Pending, Running, Succeeded, TimedOut]
              reason: {type: string}
              message: {type: string}
              capabilities:
                type: array
                items: {type: string}
              depth: {type: integer}
              pool: {type: string}
              pod: {type: string}
              lease: {type: string}
              tier: {type: string}
              startTime: {type: string}
              deadline: {type: string}
              completionTime: {type: string}
              exitCode: {type: integer}
              result: {type: string}
              volume: {type: string}
              retain: {type: string}
              volumeKeptUntil: {type: string}
