import { signal } from '@preact/signals'
import type { VNode } from 'preact'
import { useState } from 'preact/hooks'
import { Dialog } from './buttons'

const revealed = signal<{ title: string; content: VNode } | undefined>(undefined)

/** Shows what cannot be shown again in a dialog that outlasts the page, and the login too. */
export function reveal(title: string, content: VNode): void {
  revealed.value = { title, content }
}

export function Revealed(): VNode | null {
  const close = (): void => {
    revealed.value = undefined
  }
  if (!revealed.value) return null
  return (
    <Dialog title={revealed.value.title} isSticky onClose={close}>
      {revealed.value.content}
    </Dialog>
  )
}

/** Text to copy. One click selects it all. */
export function Snippet({ label, value }: { label: string; value: string }): VNode {
  return (
    <div class="field">
      <span class="label">{label}</span>
      <pre class="secret">{value}</pre>
    </div>
  )
}

/** A snippet that is shown once. Until it is copied, its dialog asks before it closes. */
export function Secret({ label, value }: { label: string; value: string }): VNode {
  const [copied, setCopied] = useState<string>()
  const loss = copied === value ? undefined : 'This secret cannot be shown again.'
  return (
    <div data-unsaved={loss} onCopy={() => setCopied(value)}>
      <Snippet label={label} value={value} />
    </div>
  )
}
