import type { VNode } from 'preact'
import { DialogButton, tell } from '../../ui/buttons'
import { Check, Field, Form, type Values } from '../../ui/form'
import type { Feed } from './feed'

interface Props {
  feed: Feed
  label: string
  kind?: 'primary'
  topic?: string
  text?: string | undefined
}

export function PublishButton({ feed, label, kind, topic, text }: Props): VNode {
  const publish = async (values: Values): Promise<void> => {
    if (/[+#]/.test(values.raw('topic'))) throw new Error('A topic to publish to cannot have + or #')
    await feed.publish({ topic: values.raw('topic'), text: values.raw('message'), retain: values.isOn('retain') })
    tell(`Published to ${values.raw('topic')}`)
  }
  return (
    <DialogButton label={label} title="Publish a message" kind={kind}>
      {(close) => (
        <Form submit="Publish" onSubmit={(values) => publish(values).then(close)}>
          <Field label="Topic" name="topic" value={topic} required />
          <Field label="Message" name="message" value={text} rows={6} />
          <Check label="Retain it for those who subscribe later" name="retain" />
        </Form>
      )}
    </DialogButton>
  )
}
