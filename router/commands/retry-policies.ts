import { Closed } from '../../common/shapes.js'
import { type Static, Type } from '../../common/typebox.js'
import type { Change } from '../../persistence/change.js'
import type { Runtime } from '../../runtime/runtime.js'
import { Table } from '../../runtime/table.js'
import type { Retry } from './command.js'
import { checkType, RetryCount, RetryInterval } from './options.js'

const ROW = 'workspace'
const POLICY = {
  maxRetries: RetryCount,
  retryInterval: Type.Optional(RetryInterval),
  exponentialBackoff: Type.Optional(Type.Boolean()),
}
export const Policy = Closed(POLICY)
export const TypePolicy = Closed({ type: Type.String(), ...POLICY })

export const RetryEdit = Closed({
  policies: Type.Optional(Type.Array(TypePolicy, { maxItems: 1000, description: 'Each replaces the one of its type' })),
  defaultPolicy: Type.Optional(Type.Unsafe<Static<typeof Policy> | null>({ ...Policy, type: ['object', 'null'] })),
})

export interface RetryConfig {
  policies: Static<typeof TypePolicy>[]
  defaultPolicy: Static<typeof Policy> | null
}

const NONE: RetryConfig = { policies: [], defaultPolicy: null }

/** The workspace's retry policies, for commands that give none of their own. */
export class RetryPolicies {
  readonly #table: Table<RetryConfig>

  constructor(runtime: Runtime) {
    this.#table = new Table(runtime, 'retry-policies')
  }

  start(): Promise<void> {
    return this.#table.start()
  }

  get config(): RetryConfig {
    return this.#table.get(ROW) ?? NONE
  }

  for(type: string): Retry | undefined {
    const { policies, defaultPolicy } = this.config
    const policy = policies.find((each) => each.type === type) ?? defaultPolicy
    if (!policy) return undefined
    return {
      count: policy.maxRetries,
      interval: policy.retryInterval ?? 0,
      exponentialBackoff: policy.exponentialBackoff,
    }
  }

  edit({ policies = [], defaultPolicy }: Static<typeof RetryEdit>): Promise<RetryConfig> {
    for (const { type } of policies) checkType(type, 'policies.type')
    return this.#table.update(ROW, (config = NONE) => ({
      policies: [...new Map([...config.policies, ...policies].map((policy) => [policy.type, policy])).values()],
      defaultPolicy: defaultPolicy === undefined ? config.defaultPolicy : defaultPolicy,
    }))
  }

  /** Each field replaces the one of its name. */
  stage(change: Change, config: Partial<RetryConfig>): void {
    this.#table.stage(change, ROW, { ...this.config, ...config })
  }

  remove(type: string): Promise<RetryConfig> {
    return this.#table.update(ROW, (config = NONE) => ({
      ...config,
      policies: config.policies.filter((each) => each.type !== type),
    }))
  }
}
