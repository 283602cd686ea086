import { signal } from '@preact/signals'
import { type ComponentChildren, createPortal, type VNode } from 'preact'
import { useLayoutEffect, useRef, useState } from 'preact/hooks'
import { reloadAll } from '../client/live'
import type { Parent } from './basics'

const TOAST_MS = 6000

const toast = signal<{ content: ComponentChildren; isProblem: boolean } | undefined>(undefined)

export function tell(content: ComponentChildren, isProblem = false): void {
  const shown = { content, isProblem }
  toast.value = shown
  setTimeout(() => {
    if (toast.value === shown) toast.value = undefined
  }, TOAST_MS)
}

export function Toast(): VNode {
  return (
    <div role="status" class="toasts">
      {toast.value && <div class={toast.value.isProblem ? 'toast bad' : 'toast'}>{toast.value.content}</div>}
    </div>
  )
}

interface ButtonProps extends Parent {
  onClick(): unknown
  /** Asked first, for what cannot be undone. */
  confirm?: string
  kind?: 'primary' | 'danger'
  /** Makes it a switch. */
  isOn?: boolean
}

/** A double click, or a click while the last is under way, acts once: these buttons move physical things. */
export function Button({ onClick, confirm, kind, isOn, children }: ButtonProps): VNode {
  const isBusy = useRef(false)
  const [looksBusy, setLooksBusy] = useState(false)
  const run = async ({ detail: clicks }: MouseEvent): Promise<void> => {
    if (clicks > 1 || isBusy.current || (confirm && !window.confirm(confirm))) return
    isBusy.current = true
    setLooksBusy(true)
    try {
      await onClick()
      reloadAll()
    } catch (error) {
      tell((error as Error).message, true)
    }
    isBusy.current = false
    setLooksBusy(false)
  }
  const asSwitch = isOn !== undefined && { role: 'switch' as const, 'aria-checked': isOn }
  return (
    <button type="button" class={kind} aria-busy={looksBusy} onClick={run} {...asSwitch}>
      {children}
    </button>
  )
}

export function Dialog({ title, onClose, children }: Parent & { title: string; onClose(): void }): VNode {
  const dialog = useRef<HTMLDialogElement>(null)
  useLayoutEffect(() => {
    const element = dialog.current
    const opener = document.activeElement as HTMLElement | null
    element?.showModal()
    const first = element?.querySelector<HTMLElement>('input, select, textarea')
    if (first instanceof HTMLTextAreaElement) first.setSelectionRange(0, 0)
    first?.focus()
    return () => {
      element?.close()
      opener?.focus()
    }
  }, [])
  // Outside of whatever opened it, whose styles are not meant for a form.
  return createPortal(
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      <header>
        <h2>{title}</h2>
        <button type="button" class="back" aria-label="Close" onClick={onClose}>
          ×
        </button>
      </header>
      {children}
    </dialog>,
    document.body,
  )
}

interface OpenerProps {
  label: string
  title?: string
  kind?: 'primary' | 'danger'
  children(close: () => void): ComponentChildren
}

export function DialogButton({ label, title = label, kind, children }: OpenerProps): VNode {
  const [isOpen, setOpen] = useState(false)
  const close = (): void => setOpen(false)
  return (
    <>
      <button type="button" class={kind} onClick={() => setOpen(true)}>
        {label}
      </button>
      {isOpen && (
        <Dialog title={title} onClose={close}>
          {children(close)}
        </Dialog>
      )}
    </>
  )
}

export function Secret({ label, value }: { label: string; value: string }): VNode {
  return (
    <div class="field">
      <span class="label">{label}</span>
      <pre class="secret">{value}</pre>
    </div>
  )
}
