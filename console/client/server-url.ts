/** The path under which a proxy serves the server, such as "/signalbox". Without one it is empty. */
export const SERVER_PATH = new URL('..', location.href).pathname.slice(0, -1)

/** The API's address, with no slash at its end. */
export const SERVER_URL = location.origin + SERVER_PATH
