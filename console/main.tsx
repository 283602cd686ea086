import { render, type VNode } from 'preact'
import { loadMe, logIn, me } from './client/api'
import { link, replace } from './client/route'
import { Login } from './pages/login'
import { Shell } from './shell'
import { Revealed } from './ui/secrets'
import './styles/theme.css'
import './styles/layout.css'
import './styles/controls.css'
import './styles/content.css'
import './styles/plots.css'
import './styles/device-controls.css'
import './styles/topics.css'

const RETRY_MS = 2000

function App(): VNode {
  if (me.value === undefined) {
    return (
      <p class="empty loading" role="status">
        Reaching the server…
      </p>
    )
  }
  return me.value ? <Shell user={me.value} /> : <Login />
}

async function begin(): Promise<void> {
  // The demo's link. A fragment is never sent to a server, and it leaves the history at once.
  const [, token] = /^#token=(.+)/.exec(location.hash) ?? []
  if (token) {
    replace(link(''))
    await logIn('admin', token).catch(() => {})
  }
  await loadMe().catch(() => me.value === undefined && setTimeout(begin, RETRY_MS))
}

render(
  <>
    <App />
    <Revealed />
  </>,
  document.getElementById('app') as HTMLElement,
)
void begin()
addEventListener('hashchange', ({ newURL }) => newURL.includes('#token=') && begin())
