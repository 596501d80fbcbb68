// Keeps a page's live parts fresh. Everything else works without it.
"use strict";
(function () {
  var offline = document.getElementById("offline");
  var refreshS = Number(document.body.dataset.refresh), freshAt = new Date(), timer, isAsking = false;

  function parts() {
    return Array.prototype.slice.call(document.querySelectorAll("[data-live]"));
  }

  function replace(id, html) {
    var old = document.getElementById(id), controls = "a, button";
    if (!old) return;
    var focused = Array.prototype.indexOf.call(old.querySelectorAll(controls), document.activeElement);
    old.outerHTML = html;
    var same = document.getElementById(id).querySelectorAll(controls)[focused];
    // Only a link: the button in that place may now be for something else.
    if (same && same.href) same.focus({ preventScroll: true });
  }

  function askLater() {
    clearTimeout(timer);
    timer = setTimeout(ask, 1000 * refreshS);
  }

  function ask() {
    if (document.hidden || isAsking) return;
    var request = new XMLHttpRequest();
    request.open("GET", location.pathname + location.search);
    request.setRequestHeader("X-Live", parts().map(function (part) { return part.dataset.live; }).join(" "));
    request.responseType = "json";
    request.timeout = 45000;
    request.onloadend = function () {
      var update = request.status === 200 && request.response;
      isAsking = false;
      if ([401, 403, 404].indexOf(request.status) >= 0) return location.replace(location.pathname);
      if (update) {
        Object.keys(update.parts).forEach(function (id) { replace(id, update.parts[id]); });
        refreshS = update.refresh_s;
        freshAt = new Date();
      }
      offline.firstElementChild.textContent = freshAt.toLocaleString([], { weekday: "short", hour: "2-digit", minute: "2-digit" });
      offline.hidden = Boolean(update);
      askLater();
    };
    isAsking = true;
    request.send();
  }

  // The clock alone is not worth the traffic.
  if (parts().length > (document.getElementById("clock") ? 1 : 0)) {
    document.addEventListener("visibilitychange", ask);
    askLater();
  }

  document.addEventListener("submit", function (event) {
    var button = event.target.querySelector("[data-busy]");
    if (!button) return;
    var words = button.textContent;
    button.textContent = button.dataset.busy;
    button.disabled = true;
    addEventListener("pageshow", function () { button.textContent = words; button.disabled = false; });
  });
})();
