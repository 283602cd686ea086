import { signal } from '@preact/signals'
import type { ComponentChildren, VNode } from 'preact'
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

/** A second click while the first is under way does nothing: these buttons move physical things. */
export function Button({ onClick, confirm, kind, isOn, children }: ButtonProps): VNode {
  const isBusy = useRef(false)
  const [looksBusy, setLooksBusy] = useState(false)
  const run = async (): Promise<void> => {
    if (isBusy.current || (confirm && !window.confirm(confirm))) return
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
    element?.querySelector<HTMLElement>('input, select, textarea')?.focus()
    return () => {
      element?.close()
      opener?.focus()
    }
  }, [])
  return (
    <dialog ref={dialog} aria-label={title} onClose={onClose}>
      <header>
        <h2>{title}</h2>
        <button type="button" class="back" aria-label="Close" onClick={onClose}>
          ×
        </button>
      </header>
      {children}
    </dialog>
  )
}

interface OpenerProps {
  label: string
  title?: string
  kind?: 'primary'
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
