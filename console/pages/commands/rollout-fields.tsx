import type { VNode } from 'preact'
import type { Rollout } from '../../client/records'
import { Field, Row, type Values } from '../../ui/form'

export function RolloutFields(): VNode {
  return (
    <details>
      <summary>Roll out gradually</summary>
      <div class="stack">
        <Row>
          <Field label="Devices at a time" name="maxInFlight" type="number" />
          <Field label="Devices a minute" name="perMinute" type="number" />
        </Row>
        <Row>
          <Field label="Abort at (% failed)" name="failedPercent" type="number" />
          <Field label="But not before (ended)" name="minEnded" type="number" />
        </Row>
      </div>
    </details>
  )
}

export function readRollout(values: Values): Rollout | undefined {
  const names = ['maxInFlight', 'perMinute', 'failedPercent', 'minEnded']
  const [maxInFlight, perMinute, failedPercent, minEnded] = names.map((name) => values.number(name))
  if (minEnded !== undefined && failedPercent === undefined) throw new Error('Give the percentage at which to abort')
  const abort = failedPercent === undefined ? undefined : { failedPercent, minEnded }
  return (maxInFlight ?? perMinute ?? abort) === undefined ? undefined : { maxInFlight, perMinute, abort }
}

export function describeRollout({ maxInFlight, perMinute, abort }: Rollout): string {
  const parts = [
    maxInFlight && `${maxInFlight.toLocaleString()} at a time`,
    perMinute && `${perMinute.toLocaleString()} a minute`,
    abort && `aborts at ${abort.failedPercent}% failed${abort.minEnded ? `, once ${abort.minEnded} have ended` : ''}`,
  ]
  return parts.filter(Boolean).join(' · ')
}
