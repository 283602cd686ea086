// Nothing that a panel sends is secret, so it need not know where the console is.
const tell = (name, payload = null) => parent.postMessage({ name, payload }, '*')

async function listDevices(server, refreshToken) {
  const login = await fetch(`${server}/auth/refresh`, { method: 'POST', body: JSON.stringify({ refreshToken }) })
  const { accessToken } = await login.json()
  const reply = await fetch(`${server}/devices`, { headers: { authorization: `Bearer ${accessToken}` } })
  document.querySelector('#devices').replaceChildren(...(await reply.json()).map(itemFor))
}

function showProblem(error) {
  document.querySelector('#devices').textContent = `The devices could not be loaded: ${error.message}`
}

function itemFor(device) {
  const button = Object.assign(document.createElement('button'), { textContent: device.id })
  const action = { entityType: 'device', entityToExpand: device, selectedTabKey: 'overview' }
  button.onclick = () => tell('HANDLE_EXPAND_ITEM', { action })
  const item = document.createElement('li')
  item.append(button, device.online ? ' online' : ' offline')
  return item
}

addEventListener('message', ({ source, data }) => {
  // In a panel of your own, also check that the event's `origin` is your console's.
  if (source !== parent) return
  const { name, payload } = data ?? {}
  if (name === 'BIOT_TOKEN') listDevices(payload.serverUrl, payload.token).catch(showProblem)
  if (name === 'ENTITY_DATA') {
    const { id, commandId, sessionId } = payload.entity
    document.querySelector('#entity').textContent =
      `Shown for the ${payload.entityType} ${id ?? commandId ?? sessionId}`
  }
})

document.querySelector('#reload').onclick = () => tell('ON_RELOAD_ENTITY')
tell('ON_IFRAME_LOADED')
