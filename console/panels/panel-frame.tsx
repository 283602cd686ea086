import type { VNode } from 'preact'
import { useLayoutEffect, useRef } from 'preact/hooks'
import { call } from '../client/api'
import { reloadAll } from '../client/live'
import type { Panel } from '../client/records'
import { SERVER_URL } from '../client/server-url'
import { useLoad } from '../client/use-load'
import { tell } from '../ui/buttons'
import type { Tab } from '../ui/tabs'
import { expand } from './expand'

/** An embedded page. Messages go only to, and are taken only from, its frame at its registered origin. */
export function PanelFrame({ panel, entity }: { panel: Panel; entity?: object }): VNode {
  const frame = useRef<HTMLIFrameElement>(null)
  const latest = useRef(entity)
  const wantsEntity = useRef(false)
  const post = (name: string, payload: object): void =>
    frame.current?.contentWindow?.postMessage({ name, payload }, panel.origin)
  const postEntity = (): void =>
    latest.current && post('ENTITY_DATA', { entityType: panel.placement, entity: latest.current })

  useLayoutEffect(() => {
    latest.current = entity
    if (wantsEntity.current) postEntity()
    wantsEntity.current = false
  }, [entity])

  // Before the frame can load, so that its first message is not missed.
  useLayoutEffect(() => {
    const onMessage = async ({ source, origin, data }: MessageEvent): Promise<void> => {
      if (source !== frame.current?.contentWindow || origin !== panel.origin) return
      if (data?.name === 'HANDLE_EXPAND_ITEM') expand(data.payload?.action)
      if (data?.name === 'ON_RELOAD_ENTITY') {
        wantsEntity.current = true
        reloadAll()
      }
      if (data?.name !== 'ON_IFRAME_LOADED') return
      try {
        const login = await call<object>('POST', '/auth/panel', { panelId: panel.panelId })
        post('BIOT_TOKEN', { ...login, serverUrl: SERVER_URL })
        postEntity()
      } catch (error) {
        tell((error as Error).message, true)
      }
    }
    addEventListener('message', onMessage)
    return () => removeEventListener('message', onMessage)
  }, [panel.panelId, panel.url])

  return (
    <iframe
      ref={frame}
      class="panel"
      title={panel.title}
      src={panel.url}
      sandbox="allow-scripts allow-same-origin allow-forms allow-popups allow-downloads"
    />
  )
}

export function usePanels(placement: Panel['placement']): Panel[] {
  return (useLoad<Panel[]>('/panels?limit=1000').body ?? []).filter((panel) => panel.placement === placement).reverse()
}

export function panelTabs(panels: Panel[], entity: object): Tab[] {
  return panels.map((panel) => ({
    key: panel.panelId,
    title: panel.title,
    render: () => <PanelFrame panel={panel} entity={entity} />,
  }))
}
