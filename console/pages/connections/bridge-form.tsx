import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { path } from '../../client/api'
import { Check, type Choice, Field, Row, type Values } from '../../ui/form'
import { RecordForm } from '../../ui/record-form'

export interface BridgeTopic {
  filter: string
  direction: string
  qos: number
  localPrefix: string
  remotePrefix: string
}

export interface Bridge {
  name: string
  url: string
  status: string
  lastError: string | null
  queued: number
  username: string | null
  clientId: string
  protocolVersion: number
  hasPassword: boolean
  hasCa: boolean
  hasCertificate: boolean
  topics: BridgeTopic[]
}

const NEW_TOPIC: BridgeTopic = { filter: '', direction: 'out', qos: 1, localPrefix: '', remotePrefix: '' }
const DIRECTIONS: Choice[] = [
  ['out', 'Send'],
  ['in', 'Receive'],
  ['both', 'Both'],
]
const VERSIONS: Choice[] = [
  ['4', '3.1.1'],
  ['5', '5'],
  ['3', '3.1'],
]

function TopicFields({ at, topic, onRemove }: { at: number; topic: BridgeTopic; onRemove?: () => void }): VNode {
  return (
    <fieldset>
      <Row>
        <Field label="Topic filter" name={`filter${at}`} value={topic.filter} placeholder="sensors/#" />
        <Field label="Direction" name={`direction${at}`} value={topic.direction} choices={DIRECTIONS} />
        <Field label="QoS" name={`qos${at}`} value={topic.qos} choices={['0', '1', '2']} />
      </Row>
      <Row>
        <Field label="Prefix here" name={`localPrefix${at}`} value={topic.localPrefix} />
        <Field label="Prefix there" name={`remotePrefix${at}`} value={topic.remotePrefix} />
        {onRemove && (
          <button type="button" onClick={onRemove}>
            Remove
          </button>
        )}
      </Row>
    </fieldset>
  )
}

export function BridgeForm({ bridge, onDone }: { bridge?: Bridge; onDone(): void }): VNode {
  // A removed one leaves a hole, so that the others keep their fields.
  const [topics, setTopics] = useState<(BridgeTopic | undefined)[]>(bridge?.topics ?? [NEW_TOPIC])
  const places = topics.flatMap((topic, at) => (topic ? [at] : []))
  const kept = (isSet: boolean | undefined): string | undefined => (isSet ? 'Empty keeps the present one' : undefined)
  const read = (values: Values): object => {
    const username = values.text('username')
    const absent = values.isOn('removePems') ? null : undefined
    return {
      name: values.text('name'),
      url: values.text('url'),
      username: username ?? (bridge && null),
      password: values.raw('password') || (bridge?.username && !username ? null : undefined),
      clientId: values.text('clientId'),
      protocolVersion: values.number('protocolVersion'),
      caPem: values.text('caPem') ?? absent,
      certificatePem: values.text('certificatePem') ?? absent,
      privateKeyPem: values.text('privateKeyPem') ?? absent,
      topics: [...topics.keys()]
        .filter((at) => values.isOn(`filter${at}`))
        .map((at) => ({
          filter: values.raw(`filter${at}`).trim(),
          direction: values.raw(`direction${at}`),
          qos: values.number(`qos${at}`),
          localPrefix: values.text(`localPrefix${at}`),
          remotePrefix: values.text(`remotePrefix${at}`),
        })),
    }
  }
  return (
    <RecordForm
      stored={bridge}
      route={bridge ? path`/bridges/${bridge.name}` : '/bridges'}
      read={read}
      onSaved={onDone}
    >
      <Row>
        {!bridge && <Field label="Name" name="name" required />}
        <Field
          label="Address"
          name="url"
          value={bridge?.url}
          required
          placeholder="mqtts://host:8883"
          hint={bridge?.url.endsWith('?…') ? '?… keeps the present query, which is hidden.' : undefined}
        />
      </Row>
      <Row>
        <Field label="Username" name="username" value={bridge?.username} />
        <Field
          label="Password"
          name="password"
          type="password"
          autocomplete="new-password"
          placeholder={kept(bridge?.hasPassword)}
        />
      </Row>
      {places.map((at) => (
        <TopicFields
          key={at}
          at={at}
          topic={topics[at] as BridgeTopic}
          onRemove={places.length > 1 ? () => setTopics(topics.with(at, undefined)) : undefined}
        />
      ))}
      <div class="actions">
        <button type="button" onClick={() => setTopics([...topics, NEW_TOPIC])}>
          Add a filter
        </button>
      </div>
      <details>
        <summary>Client id, MQTT version and certificates</summary>
        <div class="stack">
          <Row>
            <Field label="Client id" name="clientId" value={bridge?.clientId} />
            <Field label="MQTT version" name="protocolVersion" value={bridge?.protocolVersion} choices={VERSIONS} />
          </Row>
          <Field label="CA to trust (PEM)" name="caPem" rows={2} placeholder={kept(bridge?.hasCa)} />
          <Field label="Certificate (PEM)" name="certificatePem" rows={2} placeholder={kept(bridge?.hasCertificate)} />
          <Field label="Private key (PEM)" name="privateKeyPem" rows={2} placeholder={kept(bridge?.hasCertificate)} />
          {(bridge?.hasCa || bridge?.hasCertificate) && (
            <Check label="Remove the present CA, certificate and key" name="removePems" />
          )}
        </div>
      </details>
    </RecordForm>
  )
}
