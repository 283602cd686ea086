/** Turns SIGTERM and SIGINT into a request to stop, so that there is time to do it cleanly. */
export function stopSignal(): { signal: AbortSignal; stopped: Promise<void> } {
  const controller = new AbortController()
  const stopped = new Promise<void>((resolve) => {
    // A repeat changes nothing: on Ctrl-C, both the terminal and npm send one.
    for (const name of ['SIGTERM', 'SIGINT']) {
      process.on(name, () => {
        controller.abort()
        resolve()
      })
    }
  })
  return { signal: controller.signal, stopped }
}
