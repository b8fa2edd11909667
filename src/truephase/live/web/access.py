"""Who may read the monitor's pages, and who may write a note or give an override."""

import hmac
from urllib.parse import urlsplit

from fastapi import Request, Response
from fastapi.responses import JSONResponse, RedirectResponse

from truephase.live.transport.addresses import is_loopback

_COOKIE = "truephase"
HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; script-src 'self'; "
    "connect-src 'self'; img-src data:; frame-ancestors 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-store",
}


def _matches(offered: str | None, token: str) -> bool:
    return offered is not None and hmac.compare_digest(offered.encode(), token.encode())


def has_token(request: Request, token: str | None) -> bool:
    """Tell whether the request bears the token, or none is set."""
    bearer = request.headers.get("authorization", "").removeprefix("Bearer ")
    return token is None or _matches(bearer, token) or _matches(request.cookies.get(_COOKIE), token)


def refusal(request: Request, token: str | None) -> Response | None:
    if token is None:
        # A page from elsewhere could otherwise reach loopback under a name of its own.
        local = is_loopback(request.url.hostname or "")
        return None if local else JSONResponse({"detail": "Use localhost, or set a token."}, 403)
    if request.url.path == "/" and _matches(request.query_params.get("token"), token):
        response, secure = RedirectResponse("./", 303), request.url.scheme == "https"
        response.set_cookie(_COOKIE, token, httponly=True, samesite="lax", secure=secure)
        return response
    if request.url.path == "/health" or has_token(request, token):
        return None
    detail = "Send 'Authorization: Bearer TOKEN', or open /?token=TOKEN once."
    return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})


def why_not_written(request: Request, token: str | None) -> str | None:
    """A browser sends its cookie whichever site asks it to, so a write must be our own page's.

    No other origin can send JSON without a preflight, which is never granted.
    """
    if token is None:
        return "This needs a token. Set TRUEPHASE_TOKEN, and start the monitor again."
    headers = request.headers
    if headers.get("content-type", "").partition(";")[0].strip() != "application/json":
        return "Send it as application/json."
    if (site := headers.get("sec-fetch-site")) is not None:
        is_ours = site == "same-origin"
    else:
        is_ours = "origin" not in headers or urlsplit(headers["origin"]).netloc == headers.get(
            "host"
        )
    return None if is_ours else "The request came from another site."
