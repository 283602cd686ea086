import { hash } from 'node:crypto'
import { setImmediate as nextTurn } from 'node:timers/promises'
import { type Actor, isAdmin } from '../../access/actors.js'
import { Refusal } from '../../common/errors.js'
import type { JsonObject } from '../../common/json.js'
import { Slices } from '../../common/slices.js'
import { retryOnConflict } from '../../persistence/change.js'
import { confirmAuthority } from '../../runtime/nodes.js'
import type { Services } from '../api.js'
import { Plan, type Remark, type Step } from './plan.js'

const ERRORS_IN_MESSAGE = 10
const ERRORS_IN_DETAILS = 1000
const STEPS_A_TURN = 100

export interface Wish {
  setup: JsonObject
  dryRun?: boolean
  prune?: boolean
  deletions?: string
}

export interface Applied {
  dryRun: boolean
  changes: Step[]
  unchanged: number
  warnings: Remark[]
  /** The variables that were not set, and whose stored secrets stay. */
  kept: string[]
  /** Stands for the list of what is deleted, if anything is. */
  deletions: string | undefined
}

/** Makes the server match a file in one commit, or changes nothing and names each entry that is at fault. */
export async function applySetup(services: Services, actor: Actor, wish: Wish): Promise<Applied> {
  const { dryRun = false } = wish
  const plan = await retryOnConflict(() => attempt(services, actor, wish))
  if (!dryRun) {
    await services.runtime.nodes.appliedEverywhere()
    while (plan.afterCommit.length > 0)
      await Promise.all([nextTurn(), ...plan.afterCommit.splice(-STEPS_A_TURN).map((step) => step())])
  }
  const { steps, unchanged, warnings, kept } = plan
  const changes = dryRun ? steps.map(({ token, secret, id, ...step }) => step) : steps
  return { dryRun, changes, unchanged, warnings, kept: [...kept], deletions: deletionsOf(steps) }
}

async function attempt(
  services: Services,
  actor: Actor,
  { setup, dryRun, prune = false, deletions }: Wish,
): Promise<Plan> {
  const { runtime, users, actors } = services
  const plan = new Plan(services, actor)
  let isHandedOver = false
  try {
    // So the one who applies stays an admin, and two who apply one file at once do not both add its schedules.
    await users.guardAdmins(plan.change)
    await confirmAuthority(runtime.nodes)
    const current = actors.behind(actor)
    if (!current || !isAdmin(current)) throw new Refusal('forbidden', `${actor.name} is no longer an admin`)
    await plan.make(setup, prune)
    if (plan.errors.length > 0) throw refusalOf(plan.errors)
    if (deletions !== undefined && deletions !== (deletionsOf(plan.steps) ?? deletions))
      throw new Refusal(
        'conflict',
        'Nothing was changed, since what would be deleted is no longer what was listed. Try again',
      )
    if (dryRun || plan.steps.length === 0) return plan
    await stageAudit(services, actor, plan)
    isHandedOver = true
    await runtime.store.commit(plan.change)
    return plan
  } finally {
    if (!isHandedOver) plan.change.abandon()
  }
}

async function stageAudit({ audit }: Services, { name: actor }: Actor, { change, steps }: Plan): Promise<void> {
  const slices = new Slices()
  for (const { action, kind, name, id, fields } of steps) {
    if (slices.isOver) await slices.next()
    const changed = fields && [...new Set(fields.map(({ field }) => field.split('.')[0]))]
    const details = { via: 'apply', name: id && name, fields: changed }
    audit.stage(change, { actor, action: `${kind}.${action}`, target: id ?? name, details })
  }
  const count = (action: Step['action']): number => steps.filter((step) => step.action === action).length
  const details = { created: count('create'), changed: count('change'), deleted: count('delete') }
  audit.stage(change, { actor, action: 'setup.apply', target: 'workspace', details })
}

function deletionsOf(steps: Step[]): string | undefined {
  const doomed = steps.filter(({ action }) => action === 'delete')
  return doomed.length > 0 ? hash('sha256', JSON.stringify(doomed), 'base64url') : undefined
}

function refusalOf(all: Remark[]): Refusal {
  const named = all
    .slice(0, ERRORS_IN_MESSAGE)
    .map(({ section, index, message }) => `${section}${index === undefined ? '' : `.${index}`}: ${message}.`)
  const more = all.length > named.length ? [`And ${all.length - named.length} more.`] : []
  const details = { errors: all.slice(0, ERRORS_IN_DETAILS), count: all.length }
  return new Refusal('invalid_request', ['Nothing was changed.', ...named, ...more].join(' '), details)
}
